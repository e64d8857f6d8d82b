"""The kept readings, estimates, alarms and commands of a state directory.

`recorder` notes all that the engine is told, as one `batch` for each commit. The batch is written
in the state's own transaction, so what was acknowledged is kept, at no further sync. Batches are
then moved in bulk into the `archive`, a SQLite file of compressed `columns`. `reader` joins the
two, and is the way in for everything that reads.
"""
