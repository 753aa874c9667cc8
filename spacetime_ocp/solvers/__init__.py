"""The outer iterations, and the three ways to solve their linear systems."""
