"""The actions of one turn of the loop. `loop.py` lists them in their order."""
