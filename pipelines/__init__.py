"""Runnable jobs that use only the public interface of ebdask."""
