"""Make the draws' spread honest: `plan` chooses how from a pilot fit, and `steps` applies that choice."""
