"""One module for each way to save a log. Each yields a `Table`."""

from .source import load_source, load_table
