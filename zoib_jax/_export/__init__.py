"""Reports, saved fits and ArviZ."""
