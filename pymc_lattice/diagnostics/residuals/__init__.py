"""Residuals for any likelihood, and the checks of their pattern and spread."""
