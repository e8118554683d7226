"""The fault soak.

world    the platforms, which keep changing, and what is true of them
trial    kiwisync's processes, and the faults that strike them
verdict  every table and the views of money and MRR, held to that truth
"""
