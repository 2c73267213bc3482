"""Decoding algorithms that know no standard, and the step that brings a user's soft values to them."""
