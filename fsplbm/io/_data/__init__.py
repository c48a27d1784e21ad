"""Reading data: from instruments' files and stores to an AnnData."""
