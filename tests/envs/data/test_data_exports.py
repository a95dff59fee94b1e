"""The layouts that exports come in. In each, the right column goes 100, 110, 99, 118.8."""

import numpy as np
import pytest

from rlpo.envs.data import load_market

RETURNS = [0.1, -0.1, 0.2]
DAYS = ["2024-01-12", "2024-01-16", "2024-01-17", "2024-01-18"]

ONE_ASSET = {
    "terminal with a preamble": """Security,SPX Index
Start Date,1/12/2024 00:00
End Date,1/18/2024 00:00
Period,D

Date,PX_LAST,PX_VOLUME
1/18/2024,118.8,#N/A N/A
1/17/2024,99,5
1/16/2024,110,7
1/12/2024,100,8
""",
    "total return index before the price": """Date,PX_LAST,TOT_RETURN_INDEX_GROSS_DVDS
2024-01-12,50,100
2024-01-16,51,110
2024-01-17,52,99
2024-01-18,53,118.8
""",
    "index provider with a disclaimer": """,
Index Level :,Gross
Currency :,USD
,
Date,WORLD Standard (Large+Mid Cap)
"Jan 12, 2024","100.000"
"Jan 16, 2024","110.000"
"Jan 17, 2024","99.000"
"Jan 18, 2024","118.800"

"Copyright 2024, all rights reserved.
It may not be used, copied, or sold.",
""",
    "a date in the title's date column": """As of:,"Jan 19, 2024"
2024-01-19

Effective date ,S&P 500 (TR)
01/12/2024,100
01/16/2024,110
01/17/2024,99
01/18/2024,118.8
Source: the index provider
""",
    "every adjusted field": """\
date,close,high,low,open,volume,adjClose,adjHigh,adjLow,adjOpen,divCash
2024-01-12T00:00:00.000Z,200,201,198,199,5,100,101,98,99,0
2024-01-16T00:00:00.000Z,220,222,198,199,5,110,111,98,99,0
2024-01-17T00:00:00.000Z,99,111,98,109,5,99,111,98,109,0
2024-01-18T00:00:00.000Z,118.8,119,98,99,5,118.8,119,98,99,0
""",
    "previous close and last beside the close": """\
Symbol,Series,Date,Prev Close,Open Price,Last Price,Close Price
NA,EQ,12-Jan-2024,90,91,101,100
NA,EQ,16-Jan-2024,100,101,111,110
NA,EQ,17-Jan-2024,110,111,98,99
NA,EQ,18-Jan-2024,99,98,119,118.8
""",
    "angle brackets and tabs": """\
<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<SPREAD>
2024.01.12\t00:00:00\t99\t101\t98\t100\t5\t1
2024.01.16\t00:00:00\t100\t111\t98\t110\t5\t1
2024.01.17\t00:00:00\t110\t111\t98\t99\t5\t1
2024.01.18\t00:00:00\t99\t119\t98\t118.8\t5\t1
""",
    "compact dates and times": """<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>
AAPL.US,D,20240112,000000,99,100,5
AAPL.US,D,20240116,000000,99,110,5
AAPL.US,D,20240117,000000,99,99,5
AAPL.US,D,20240118,000000,99,118.8,5
""",
    "archive without a header": """1705017600000,99,101,98,100,7.5,1705103999999,750,31,3.5,350,0
1705363200000,100,111,99.5,110,2.5,1705449599999,275,12,1.5,160,0
1705449600000000,110,112,97,99,9.5,1705535999999999,940,44,4.5,450,0
1705536000000000,99,120,98,118.8,1.5,1705622399999999,170,9,0.5,60,0
""",
    "german": """Datum;Erster;Hoch;Tief;Schlusskurs;Stuecke;Volumen
18.01.24;990,00;1.190,00;980,00;1.188,00;1.234;9.000
17.01.24;1.100,00;1.110,00;980,00;990,00;;
16.01.24;1.000,00;1.110,00;980,00;1.100,00;2.000;8.500
12.01.24;990,00;1.010,00;980,00;1.000,00;3.500;12.000
""",
    "french": """sep=;
Date;Ouverture;Clôture
12 janv. 2024;990,00 €;1\u202f000,00 €
16 janv. 2024;990,00 €;1\u202f100,00 €
17 janv. 2024;990,00 €;990,00 €
18 janv. 2024;990,00 €;1\u00a0188,00 €
""",
    "polish": """Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen
2024-01-12,99,101,98,100,5
2024-01-16,99,111,98,110,5
2024-01-17,99,111,98,99,5
2024-01-18,99,119,98,118.8,5
""",
    "portuguese": """Data;Abertura;Fechamento;Variação
12/01/2024;R$ 99,00;R$ 100,00;1,00%
16/01/2024;R$ 99,00;R$ 110,00;10,00%
17/01/2024;R$ 99,00;R$ 99,00;-10,00%
18/01/2024;R$ 99,00;R$ 118,80;20,00%
""",
    "russian": """"Дата","Цена","Откр.","Макс.","Мин.","Объём","Изм. %"
"18.01.2024","118,80","99,00","119,00","98,00","1,2M","20,00%"
"17.01.2024","99,00","99,00","119,00","98,00","1,2M","-10,00%"
"16.01.2024","110,00","99,00","119,00","98,00","1,2M","10,00%"
"12.01.2024","100,00","99,00","119,00","98,00","1,2M","1,00%"
""",
    "chinese": """日期,股票代码,名称,收盘价,最高价,开盘价,前收盘,涨跌幅
2024-01-18,'600000,浦发银行,118.8,120,99,99,20
2024-01-17,'600000,浦发银行,99,120,99,110,-10
2024-01-16,'600000,浦发银行,110,120,99,100,10
2024-01-12,'600000,浦发银行,100,120,99,90,None
""",
    "japanese": """日付,始値,高値,安値,終値,出来高,調整後終値
2024年1月12日,"1,990","2,010","1,980","2,000",500,"1,000"
2024年1月16日,"1,990","2,210","1,980","2,200",500,"1,100"
2024年1月17日,990,"1,010",980,990,500,990
2024年1月18日,990,"1,210",980,"1,188",500,"1,188"
""",
    "spreadsheet days": "Day,Fund\n45303,100\n45307,110\n45308,99\n45309,118.8\n",
    "dates last": "Fund|When\n100|12JAN2024\n110|16JAN2024\n99|17JAN2024\n118.8|18JAN2024\n",
    "parts of the date": """Year,Month,Day,Fund
2024,1,12,100
2024,1,16,110
2024,1,17,99
2024,1,18,118.8
""",
    "spelled out": """Date,Fund
"Friday, January 12th, 2024",100
"Tuesday, January 16th, 2024",110
"Wednesday, January 17th, 2024",99
"Thursday, January 18th, 2024",118.8
""",
    "central bank with two date columns": """"DATE","TIME PERIOD","US dollar/Euro (EXR.D.USD)"
"2024-01-12","12 Jan 2024","1.0000"
"2024-01-15","15 Jan 2024",
"2024-01-16","16 Jan 2024","1.1000"
"2024-01-17","17 Jan 2024","0.9900"
"2024-01-18","18 Jan 2024","1.1880"
""",
    "statistical records": """KEY,FREQ,CURRENCY,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS,UNIT_MULT
EXR.D.USD,D,USD,2024-01-12,1.0,A,4,0
EXR.D.USD,D,USD,2024-01-16,1.1,A,4,0
EXR.D.USD,D,USD,2024-01-17,0.99,A,4,0
EXR.D.USD,D,USD,2024-01-18,1.188,A,4,0
""",
    "series with its description": """"Series Description","A rate, of some kind"
"Unit:","Currency"
"Multiplier:","1"
"Time Period","RXI_N.B.EU"
2024-01-12,100
2024-01-15,ND
2024-01-16,110
2024-01-17,99
2024-01-18,118.8
""",
    "a dividend between the rows": """Date,Open,Close*,Adj Close**
"Jan 18, 2024",99,120,118.8
"Jan 17, 2024",0.23 Dividend,,
"Jan 17, 2024",99,100,99
"Jan 16, 2024",99,112,110
"Jan 12, 2024",99,102,100
*Close price adjusted for splits.
""",
    "a link above the header": """https://example.org
unix,date,symbol,open,high,low,close,Volume BTC
1705536000,2024-01-18 00:00:00,BTC/USD,99,120,98,118.8,3
1705449600,2024-01-17 00:00:00,BTC/USD,99,120,98,99,3
1705363200,2024-01-16 00:00:00,BTC/USD,99,120,98,110,3
1705017600,2024-01-12 00:00:00,BTC/USD,99,120,98,100,3
""",
    "adjustment factors": """gvkey,iid,datadate,tic,ajexdi,prccd,trfd
001690,01,20240112,AAPL,2,200,1
001690,01,20240116,AAPL,2,220,1
001690,01,20240117,AAPL,1,99,1
001690,01,20240118,AAPL,1,108,1.1
""",
    "returns that hold a dividend": """date,price,return
2024-01-11,50,
2024-01-12,50,
2024-01-16,55,0.1
2024-01-17,49.5,-0.1
2024-01-18,54,0.2
""",
    "tomorrow's return is not taken": """date,close,return
2024-01-12,100,0.1
2024-01-16,110,-0.1
2024-01-17,99,0.2
2024-01-18,118.8,
""",
    "reinvested, in other words": """Date,NAV,NAV (distributions reinvested),Total Return YTD
2024-01-12,50,100,1
2024-01-16,55,110,2
2024-01-17,49.5,99,3
2024-01-18,54,118.8,4
""",
    "an unknown word beside the volume": "Pvm,Kurssi,Volume\n2024-01-12,100p,5\n2024-01-16,110p,9\n"
    "2024-01-17,99p,2\n2024-01-18,118.8p,4\n",
    "lines quoted whole": '"Date,Fund"\n"2024-01-12,100"\n"2024-01-16,110"\n"2024-01-17,99"\n'
    '"2024-01-18,118.8"\n',
    "no header and a title": "My fund\n2024-01-12,100\n2024-01-16,110\n2024-01-17,99\n"
    "2024-01-18,118.8\n",
    "a row of averages": "Date,Fund\n2024-01-12,100\n2024-01-16,110\n2024-01-17,99\n"
    "2024-01-18,118.8\nAverage,106.95\n",
}

# The first asset as above; the second goes 50, 40, 50, 50.
TWO_ASSETS = {
    ("A US Equity", "B US Equity"): """Start Date,1/12/2024,,,
End Date,,,,
,,,,
,A US Equity,,B US Equity,
,Last Price,Volume,Last Price,Volume
Dates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME
1/12/2024,100,5,50,6
1/16/2024,110,5,40,6
1/17/2024,99,5,50,6
1/18/2024,118.8,5,50,6
""",
    ("A Index", "B Index"): """A Index,,,B Index,
Date,PX_LAST,,Date,PX_LAST
1/12/2024,100,,1/18/2024,50
1/16/2024,110,,1/17/2024,50
1/17/2024,99,,1/16/2024,40
1/18/2024,118.8,,1/12/2024,50
""",
    ("U:A(RI)", "U:B(RI)"): """Name,ALPHA - TOT RETURN IND,BETA - TOT RETURN IND,#ERROR
Code,U:A(RI),U:B(RI),
CURRENCY,U$,E,
12/01/2024,100,50,"$$ER: E100,NO DATA"
15/01/2024,NA,NA,
16/01/2024,110,40,
17/01/2024,99,50,
18/01/2024,118.8,50,
""",
    ("10001", "10002"): """PERMNO,date,TICKER,PRC,VOL,RET,RETX
10001,20240112,A,-50,5,C,C
10001,20240116,A,55,5,0.1,0.1
10001,20240117,AA,-49,5,-0.1,-0.11
10001,20240118,AA,58,5,0.2,0.18
10002,20240112,A,50,5,-66,-66
10002,20240116,,40,5,-0.2,-0.2
10002,20240117,,50,5,0.25,0.25
10002,20240118,,50,5,0,0
""",
    ("10003", "10004"): """PERMNO,date,PRC
10003,20240112,-100
10003,20240116,110
10003,20240117,-99
10003,20240118,118.8
10004,20240112,50
10004,20240116,40
10004,20240117,50
10004,20240118,50
""",
    ("@A", "@B"): """Code,@A(P),@A(RI),@B(P),@B(RI)
12/01/2024,7,100,8,50
16/01/2024,7,110,8,40
17/01/2024,7,99,8,50
18/01/2024,7,118.8,8,50
""",
    ("Long", "Short"): """Long,,Short,
45303,100,45302,
45307,110,45303,50
45308,99,45307,40
45309,118.8,45308,50
,,45309,50
""",
    ("LOW", "OPEN"): "Date,LOW,OPEN\n2024-01-12,100,50\n2024-01-16,110,40\n2024-01-17,99,50\n"
    "2024-01-18,118.8,50\n",
    ("NAV", "NA"): "Date,NAV,NA\n2024-01-12,100,50\n2024-01-16,110,40\n2024-01-17,99,50\n"
    "2024-01-18,118.8,50\n",
    ("Value", "Growth"): ",Value,Growth\n2024-01-12,100,50\n2024-01-16,110,40\n2024-01-17,99,50\n"
    "2024-01-18,118.8,50\n",
    ("0700", "7203"): ",0700,7203\n20240112,100,50\n20240116,110,40\n20240117,99,50\n"
    "20240118,118.8,50\n",
    ("0700", "NA"): """when,who,level
2024-01-12,0700,100
2024-01-12,NA,50
2024-01-16,0700,110
2024-01-16,NA,40
2024-01-17,0700,99
2024-01-17,NA,50
2024-01-18,0700,118.8
2024-01-18,NA,50
""",
    ("BRK.B", "LOW"): """"BRK.B.Open" "BRK.B.Close" "BRK.B.Adjusted" "LOW.Open" "LOW.Adjusted"
"2024-01-12" 1 2 100 3 50
"2024-01-16" 1 2 110 3 40
"2024-01-17" 1 2 99 3 50
"2024-01-18" 1 2 118.8 3 50
""",
    ("A", "B"): """Date,Close_A,Close_B,Volume_A,Volume_B
2024-01-12,100,50,1,2
2024-01-16,110,40,1,2
2024-01-17,99,50,1,2
2024-01-18,118.8,50,1,2
""",
    ("LOW", "C"): """Ticker,LOW,LOW,C,C
Price,Open,Close,Open,Close
Date,,,,
2024-01-12,1,100,2,50
2024-01-16,1,110,2,40
2024-01-17,1,99,2,50
2024-01-18,1,118.8,2,50
""",
    ("AA", "BB"): """Prices by day

Ticker,Name,2024-01-12,2024-01-16,2024-01-17,2024-01-18
AA,Alpha,100,110,99,118.8
BB,Beta,50,40,50,50
Source: the exchange
""",
    ("Lo 10", "Hi 10"): """This file has 2 portfolios, formed on size.

  Value Weighted Returns -- Daily
,Lo 10,Hi 10
20240112, -99.99, -99.99
20240116,  10.00, -20.00
20240117, -10.00,  25.00
20240118,  20.00,   0.00

  Equal Weighted Returns -- Daily
,Lo 10,Hi 10
20240112,   1.00,   1.00
20240116,   1.00,  -2.00
20240117,  -1.00,   2.00
20240118,   2.00,   0.00
""",
    ("Small", "Big"): """Returns in columns

            Small     Big
20240116    10.00  -20.00
20240117   -10.00   25.00
20240118    20.00    0.00
""",
    ("Fund", "Peer"): """Date\tFund\tPeer
16-Jan-24\t10.0%\t(20.0%)
17-Jan-24\t\u221210.0%\t25.0%
18-Jan-24\t+20.0%\t0.0%
""",
    ("X", "Y"): """date,ticker,field,value
2024-01-12,X,PX_LAST,100
2024-01-12,X,PX_VOLUME,7
2024-01-12,Y,PX_LAST,50
2024-01-16,X,PX_LAST,110
2024-01-16,Y,PX_LAST,40
date,ticker,field,value
2024-01-17,X,PX_LAST,99
2024-01-17,Y,PX_LAST,50
2024-01-18,X,PX_LAST,118.8
2024-01-18,Y,PX_LAST,50
2024-01-18,Y,PX_VOLUME,9
""",
    ("P", "Q"): """| | Date | P | Q |
|---|---|---|---|
| 0 | 2024-01-12 | 100 | 50 |
| 1 | 2024-01-16 | 110 | 40 |
| 2 | 2024-01-17 | 99 | 50 |
| 3 | 2024-01-18 | 118.8 | 50 |
""",
    ("US", "EU"): """Date,US,EU,
,USD,EUR,
2024-01-12,100,50,
2024-01-16,110,40,
,,,
2024-01-17,99,50,
2024-01-18,118.8,50,
""",
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "export.csv").write_bytes(text.encode(encoding))
    return load_market(tmp_path / "export.csv")


@pytest.mark.parametrize("name", ONE_ASSET)
def test_the_right_column_of_one_asset_is_read(tmp_path, name):
    returns = read(tmp_path, ONE_ASSET[name]).frame().dropna()
    assert returns.index.strftime("%Y-%m-%d").tolist() == DAYS[1:]
    np.testing.assert_allclose(returns, np.transpose([RETURNS]))


@pytest.mark.parametrize("assets", TWO_ASSETS, ids=" ".join)
def test_assets_keep_their_names_and_their_own_numbers(tmp_path, assets):
    market = read(tmp_path, TWO_ASSETS[assets])
    returns = market.frame().dropna()
    assert market.assets == assets
    assert returns.index.strftime("%Y-%m-%d").tolist() == DAYS[1:]
    np.testing.assert_allclose(returns, np.transpose([RETURNS, [-0.2, 0.25, 0]]))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("french", "utf-16"),
        ("german", "utf-16-be"),
        ("german", "utf-32"),
        ("portuguese", "cp1252"),
        ("russian", "cp1251"),
        ("chinese", "gbk"),
        ("japanese", "shift_jis"),
        ("japanese", "utf-8-sig"),
    ],
)
def test_the_encoding_is_found(tmp_path, name, encoding):
    market = read(tmp_path, ONE_ASSET[name].replace("\n", "\r\n"), encoding)
    np.testing.assert_allclose(market.returns[1:, 0], RETURNS)
    assert not market.warnings


def test_trades_are_priced_at_the_quote_where_returns_come_from_another_column(tmp_path):
    market = read(tmp_path, TWO_ASSETS["10001", "10002"])
    assert market.prices[-2:].tolist() == [[49, 50], [58, 50]]
