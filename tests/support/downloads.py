"""Made-up files in the layouts of the usual providers."""

SITE = {"latitude": 30.5, "longitude": -70.25}

ISD = """\
"STATION","DATE","SOURCE","LATITUDE","LONGITUDE","ELEVATION","NAME","REPORT_TYPE","CALL_SIGN","QUALITY_CONTROL",\
"WND","TMP","DEW","SLP","AA1","AA2","MA1"
"01234599999","2021-03-04T06:00:00","4","60.5","-5.25","0.0","HILL, NO","FM-12","99999","V020",\
"090,1,N,0040,1","-0055,1","+9999,9","10021,3","06,0021,3,1","24,0130,9,1","99999,9,09990,1"
"01234599999","2021-03-04T06:20:00","4","60.5","-5.25","0.0","HILL, NO","FM-15","99999","V020",\
"999,9,C,9999,9","+0010,2","+9999,9","99999,9","01,0000,2,1",,"10100,1,99999,9"
"""
ISD_RECORDS = (
    "0100012345999992021030406004+60500-005250FM-12+000099999V0200901N004019999999N999999999-00551+99999100213"
    "ADDAA106002131AA224013091MA1999999099901REMSYN AA301000091\n"
    "0100012345999992021030406204+60500-005250FM-15+000099999V0209999C999999999999N999999999+00102+99999999999"
    "ADDAA101000021MA1101001999999\n"
)
ISD_LITE = (
    "2021 03 04 06   -55 -9999 10021    90    40     8    -1    21\n"
    "2021 03 04 07    10 -9999 -9999     0     0 -9999 -9999 -9999\n"
)
GSOD = """\
"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","TEMP","TEMP_ATTRIBUTES","STP","PRCP","PRCP_ATTRIBUTES"
"01234599999","2021-03-04","60.5","-5.25","9.0","HILL, NO","  50.0","24","011.5"," 0.50","G"
"01234599999","2021-03-05","60.5","-5.25","9.0","HILL, NO","9999.9"," 0","999.9","99.99"," "
"01234599999","2021-03-06","60.5","-5.25","9.0","HILL, NO","9999.9"," 0","987.0"," 0.00","I"
"01234599999","2021-03-07","60.5","-5.25","9.0","HILL, NO","9999.9"," 0","999.9"," 0.00","H"
"""
GSOD_TEXT = """\
STN--- WBAN   YEARMODA    TEMP       DEWP      SLP        STP       VISIB      WDSP     MXSPD   GUST    MAX     MIN   \
PRCP   SNDP   FRSHTT
012345 99999  20210304    50.0 24  9999.9  0  9999.9  0  1011.5 24    6.2  6    3.2 24    9.1  999.9    56.9*   43.4   \
0.50G 999.9  010000
012345 99999  20210305  9999.9  0  9999.9  0  9999.9  0  9999.9  0  999.9  0  999.9  0  999.9  999.9  9999.9  9999.9  \
99.99  999.9  000000
012345 99999  20210306  9999.9  0  9999.9  0  9999.9  0   987.0  4  999.9  0  999.9  0  999.9  999.9  9999.9  9999.9   \
0.00I 999.9  000000
012345 99999  20210307  9999.9  0  9999.9  0  9999.9  0  9999.9  0  999.9  0  999.9  0  999.9  999.9  9999.9  9999.9   \
0.00H 999.9  000000
"""
ECAD = """\
EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), a made-up series

01-06 SOUID: Source identifier
08-15 DATE : Date YYYYMMDD
17-21 RR   : precipitation amount in 0.1 mm
23-27 Q_RR : Quality code for RR (0='valid'; 1='suspect'; 9='missing')

A series of station HILL, NORWAY (STAID: 42).

 SOUID,    DATE,   RR, Q_RR
100042,20210304,  127,    0
100042,20210305,-9999,    9
100042,20210306,  800,    1
"""
ECAD_STATIONS = """\
EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), a made-up list

01-05 STAID  : Station identifier
51-59 LAT    : Latitude in degrees:minutes:seconds (+: North, -: South)
61-70 LON    : Longitude in degrees:minutes:seconds (+: East, -: West)

STAID,STANAME                                 ,CN,      LAT,       LON,HGHT

   42,HILL                                    ,NO,+60:30:00,-000:15:00,  12
   43,DALE                                    ,NO,+61:00:00,+005:00:00, 120
"""
NDBC = """\
#YY  MM DD hh mm WDIR WSPD GST  WVHT   PRES  ATMP  WTMP  DEWP
#yr  mo dy hr mn degT m/s  m/s     m    hPa  degC  degC  degC
2021 03 04 06 50  90  4.0  5.0 99.00  999.0  -5.5 999.0 999.0
2021 03 04 07 50 999 99.0 99.0 99.00 9999.0   1.0    MM    MM
"""
ASOS = """\
#DEBUG: Format Typ    -> comma
station,valid,lon,lat,elevation,tmpf,dwpf,drct,sknt,p01i,alti,mslp,skyc1,metar
XYZ,2021-03-04 05:53,-93.5,41.5,0.00,50.00,M,90.00,10.00,T,29.92,1013.10,OVC,KXYZ 040553Z 09010KT
XYZ,2021-03-04 06:23,-93.5,41.5,0.00,M,M,M,3.00,0.10,M,M,OVC,KXYZ 040623Z VRB03KT
XYZ,2021-03-04 06:53,-93.5,41.5,0.00,M,M,0.00,0.00,0.20,M,M,OVC,KXYZ 040653Z 00000KT
"""
OPEN_METEO = """\
location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
0,40.5,-74.0,32.0,-18000,America/New_York,GMT-5
1,28.5,77.25,210.0,19800,Asia/Kolkata,GMT+5:30

location_id,time,temperature_2m (°F),precipitation (inch),wind_speed_10m (mp/h),wind_direction_10m (°),is_day ()
0,2021-07-04T00:00,50.0,0.100,10.0,270,0
0,2021-07-04T01:00,NaN,0.000,NaN,NaN,0
1,2021-07-04T00:00,86.0,NaN,NaN,NaN,0

location_id,time,precipitation_sum (inch),temperature_2m_max (°F)
0,2021-07-04,0.500,80.0
"""
WYOMING_CSV = """\
time,longitude,latitude,pressure_hPa,geopotential height_m,temperature_C,dew point temperature_C,\
ice point temperature_C,relative humidity_%,humidity wrt ice_%,mixing ratio_g/kg,wind direction_degree,wind speed_m/s
2021-03-04 11:02:03,-97.5000,35.2500, 970.0,  350, 10.0,  5.0,  5.0, 71, 71, 5.64,180, 3.0
2021-03-04 11:20:00,-97.4000,35.3000, 500.0, 5600,-20.0,     ,     ,   ,   ,     ,270,20.0
"""
WYOMING_LEVELS = """\
-----------------------------------------------------------------------------
   PRES   HGHT   TEMP   DWPT   RELH   MIXR   DRCT   SKNT   THTA   THTE   THTV
    hPa     m      C      C      %    g/kg    deg   knot     K      K      K
-----------------------------------------------------------------------------
 1000.0     90
  970.0    350   10.0    5.0     71   5.64    180     10  285.6  301.8  286.6
  500.0   5600  -20.0                         270     40  308.6         308.6
"""
WYOMING = "<HTML>\n" + "".join(
    f"<H2>{name} Observations at {hour}Z 04 Mar 2021</H2>\n"
    f"<PRE>\n{WYOMING_LEVELS}</PRE><H3>Station information</H3><PRE>\n"
    f"   Station latitude: {north}\n   Station longitude: -97.50\n</PRE>\n"
    for name, hour, north in (("70001 ABC Hill Top", "00", 35.25), ("70002 Dale", "12", -36.5))
)
THREDDS = """\
time,station,latitude[unit="degrees_north"],longitude[unit="degrees_east"],isobaric3[unit="Pa"],\
Temperature_isobaric[unit="K"],u-component_of_wind_isobaric[unit="m/s"],v-component_of_wind_isobaric[unit="m.s-1"]
2021-03-04T06:00:00Z,GridPointRequestedAt[40.000N_105.000W],40.000,255.000,50000.0,250.5,12.0,NaN
"""
THREDDS_ABOVE_GROUND = """\
time,alt[unit="m"],station,latitude[unit="degrees_north"],longitude[unit="degrees_east"],\
u-component_of_wind_height_above_ground[unit="m/s"],v-component_of_wind_height_above_ground[unit="m/s"]
2021-03-04T06:00:00Z,10.0,Point,40.000,255.000,2.5,1.0
2021-03-04T06:00:00Z,80.0,Point,40.000,255.000,7.5,3.0
"""
