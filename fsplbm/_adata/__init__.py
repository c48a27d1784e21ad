"""Between AnnData and the models: finding the inputs, and keeping the results."""
