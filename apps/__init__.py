"""The Ryu apps, installed as hybridsdn.apps."""
