"""Figures, quality figures and the HTML pages. Nothing here is public: the interfaces and commands use it."""
