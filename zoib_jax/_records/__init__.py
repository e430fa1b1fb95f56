"""The numbers behind a result, with their precision and what they are about."""
