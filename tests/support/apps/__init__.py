"""The applications that tests/hosts/test_servers.py gives to its servers."""
