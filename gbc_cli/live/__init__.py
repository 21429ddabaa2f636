"""Following a scan while its frames arrive: previews, early warnings, and a head start.

Nothing here writes the tomogram. A plain run does that once the scan is complete, and it takes
over the sums that were made meanwhile only if they are the ones that it would have made itself.
"""
