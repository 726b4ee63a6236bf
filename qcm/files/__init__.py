"""Numbers from files, as people and other programs save them."""
