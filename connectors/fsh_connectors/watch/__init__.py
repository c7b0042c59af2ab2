"""The live page. One thread fills a `Board` from a source, and each browser's `Page` reads it on a timer."""
