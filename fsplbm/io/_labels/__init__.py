"""Reading labels: from the files of viewers to `obs`."""
