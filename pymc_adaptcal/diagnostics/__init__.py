"""Every doubt and remark about a posterior, from one table of codes."""
