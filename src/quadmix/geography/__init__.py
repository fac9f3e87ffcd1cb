"""The shapes of areas: read, matched with labels, made ready to draw, and searched for shared borders.

`shapes.read_shapes` comes first. To draw, `area_keys.match_areas` gives each feature its area,
`outlines.outlines` its rings in a plane, and `colour_scales.colour_scale` its colour.
"""
