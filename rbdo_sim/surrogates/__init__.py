"""Kriging: fitted by scikit-learn, predicted and differentiated by hand."""
