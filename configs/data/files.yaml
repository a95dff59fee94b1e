path: null  # a file, a folder or a glob; by default the 20-stock sample
kind: auto  # or prices, returns
signals: null  # file of date,<signal>... or date,asset,<signal>...
risk_free: null  # file; without it cash earns 0
membership: null  # file; without it every listed asset is eligible
