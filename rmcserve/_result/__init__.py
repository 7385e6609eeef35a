"""What a solve returns, and how it is printed, drawn and exported.

result    `Result` and `Estimate`, and their form as JSON
fields    the statistics and statuses of a value
text      as text and HTML
plots     as a matplotlib figure
tables    as a pandas table and an xarray dataset
vtu       as a file for ParaView
"""
