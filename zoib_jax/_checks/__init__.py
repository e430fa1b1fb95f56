"""After the fit: does the model fit, and does that matter?"""
