"""One module per command or family of commands; importing it registers them."""
