"""A fit as text, Markdown, LaTeX and HTML, and for ArviZ."""
