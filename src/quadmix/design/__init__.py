"""From a formula and a frame to arrays, and the replay of that encoding on new data."""
