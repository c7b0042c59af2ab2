"""Everything that touches the outside: files, Kafka, reports and the command line."""
