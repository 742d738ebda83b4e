"""The files of a publication, and how they come to be seen whole or not at all."""
