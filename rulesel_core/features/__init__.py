"""The features that the templates give, and the systems that choose among them."""
