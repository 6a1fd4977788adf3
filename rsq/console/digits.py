"""Numbers as reports write them."""


def number(value: float) -> str:
    """Three significant digits, or all of those before the point."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
