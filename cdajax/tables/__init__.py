"""Files and formulas, turned into the arrays that a model is built from."""
