"""The further terms that a regression could have, and the search for those that data support."""
