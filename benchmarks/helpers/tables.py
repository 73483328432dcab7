"""Print a study's figures as a Markdown table."""

import numpy as np
import pandas as pd


def print_table(rows, title=None):
    """Print a DataFrame, or a list of dicts, as a Markdown table. A named index becomes columns."""
    table = pd.DataFrame(rows)
    if any(table.index.names):
        table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    if title:
        print(f"### {title}\n")
    print("\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines), end="\n\n", flush=True)


def _cell(value):
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else str(value).replace("|", "\\|")
