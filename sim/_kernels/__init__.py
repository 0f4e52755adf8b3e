"""Compiled loops. They validate nothing, draw no random numbers and release the GIL."""
