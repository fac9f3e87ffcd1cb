"""The tilted distributions: their moments by quadrature, and the sites that match those."""
