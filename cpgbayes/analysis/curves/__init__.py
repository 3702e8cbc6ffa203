"""How the prediction changes with one covariate, and one term's curve by itself."""
