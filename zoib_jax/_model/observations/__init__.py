"""How a variable's values were recorded: exactly, or as censored times."""
