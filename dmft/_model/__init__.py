"""Models as data: their definition, its checks, and the files that hold it."""
