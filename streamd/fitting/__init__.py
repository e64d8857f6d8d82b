"""From a config and a record to a fitted file and its report, with a module for each kind.

The statistics stand beside each model. These modules cut the record into the steps that the engine
would give it, and describe the result. They print nothing, so the daemon can call them too.
"""
