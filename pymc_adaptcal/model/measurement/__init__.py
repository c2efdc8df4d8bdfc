"""How each observed variable is made from the output, kept with a result so that it can be carried to new points."""
