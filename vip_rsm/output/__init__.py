"""Files and figures, made from plain arrays and tables so that any result can call them."""
