"""How fast cdajax is, and how much memory it takes, beside other samplers and programs."""
