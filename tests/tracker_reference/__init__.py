"""The adaptive model in plain Python and double precision, for reading, and for holding the compiled kernel to it.

It shares only the policy with the kernel. Tuned constants come from there, and all others are written out here.

    detector   keys, families and the table: from scores to decisions
    tracker    one key's step through the stages below: from a value to its score
    readings   counters, repeats and the usual interval
    course     the trend, the daily and weekly pattern, and what comes regularly
    scales     a calm key at four time scales
    spread     how far its values scatter
    holding    a key while an alarm stands
    model      the policy as Python numbers, and what the stages share

Counts are unbounded here, and the bounds that only keep single precision from overflowing are left out.
"""
