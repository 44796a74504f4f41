"""The mathematics. Data crosses these modules once, in one direction:

    rows → center → sample → bandwidth → twins → tiles → fold → swap → result

The rotation test replaces the last steps with `angles → radial → analytic → rotation`, and
gradients come from `estimate` and `pair_sum`. Nothing here imports from outside `_core`.
"""
