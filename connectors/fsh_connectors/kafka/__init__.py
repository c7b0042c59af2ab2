"""The Kafka service and publisher. Their public face is `fsh-stream serve` and `fsh-stream publish`."""
