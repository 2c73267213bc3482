"""Presenting results: tables, CSV, plots and notebook displays.

tables          a sweep as CSV, or as columns of text
waterfall       a sweep's error-rate plot, drawn from the next three
curves          groups a sweep's points into curves
theory_lines    formulas and limits to draw beside a curve
published       curves that others have published
result_files    reads JSON, CSV and AFF3CT results to plot
theory_plots    weight distributions, and the search for perfect codes
figures         the style and the saving of every plot
contact_sheet   received pictures side by side
notebooks       HTML and PNG for Jupyter
"""
