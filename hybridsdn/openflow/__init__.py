"""The one package that touches Ryu or os-ken."""
