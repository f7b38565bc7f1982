"""What talglm promises to compute, written from the manual, R's definitions and textbooks.

Everything here is dense and in memory, and nothing here imports talglm.
"""
