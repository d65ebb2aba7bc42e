"""The paper's experiments and ours, through jaxrb's public interface."""
