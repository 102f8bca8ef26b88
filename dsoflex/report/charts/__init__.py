"""The charts, each a plain dictionary in plotly's JSON form."""
