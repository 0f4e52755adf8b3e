"""The extensions that name file formats, kept apart so that checking a path loads no library."""

DATA_SUFFIXES = (".csv", ".json", ".nc")
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
