import java.util.Map;
import java.util.Set;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** As a hosted broker would, but only for topics with "hosted" in their names. */
public class HostedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (request.topic().contains("hosted")
                && !Set.of("cleanup.policy", "segment.ms").containsAll(request.configs().keySet())) {
            throw new PolicyViolationException("a setting is not allowed");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
