"""The rules that each switch should hold, and a safe order for changing them."""
