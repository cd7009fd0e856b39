"""The rule table and the examples of a hierarchical grammar."""
