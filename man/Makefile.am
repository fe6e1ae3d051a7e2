# The man pages, made from POD.
