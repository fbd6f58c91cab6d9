"""Files and data frames, as people save them, into one typed log."""
