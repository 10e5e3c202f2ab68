package historyfile

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	_ "time/tzdata"
)

// summary prints a file as "tenant time=cpu ...; ...", then "time tenant/node".
func summary(f *File) string {
	var parts []string
	for _, s := range f.Series {
		text := s.Tenant
		for _, x := range s.Samples {
			text += fmt.Sprintf(" %d=%.4g", x.Time, x.CPU)
		}
		parts = append(parts, text)
	}
	for _, r := range f.Reimages {
		parts = append(parts, fmt.Sprintf("%d %s/%s", r.Time, r.Tenant, r.Node))
	}
	return strings.Join(parts, "; ")
}

func gzipped(text string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, _ = z.Write([]byte(text))
	_ = z.Close()
	return b.String()
}

const (
	top    = "time,tenant,cpu\n"
	plain  = top + "1700000000,web,0.25\n"
	web    = "web 1700000000=0.25"
	matrix = `{"status":"success","data":{"resultType":"matrix","result":[` + "\n%s]}}"
	values = `"values":[[1700000000.781,"0.25"],[1700000060,"NaN"]]`
)

func prom(labels ...string) string {
	var series []string
	for _, l := range labels {
		series = append(series, `{"metric":{`+l+`},`+values+`}`)
	}
	return fmt.Sprintf(matrix, strings.Join(series, ",\n"))
}

func TestRead(t *testing.T) {
	for _, c := range []struct {
		name, in string
		opts     Options
		want     string
	}{
		{"plain", plain, Options{}, web},
		{"gzip", gzipped(plain), Options{}, web},
		{"UTF-16", "\xff\xfe" + strings.Join(strings.Split(plain, ""), "\x00") + "\x00", Options{}, web},
		{"code page", top + "5,caf\xe9,1", Options{Encoding: "windows-1252"}, "café 5=1"},
		{"CR", strings.ReplaceAll(plain, "\n", "\r"), Options{}, web},
		{"other order", "CPU,note,Tenant,Time\n0.25,\"a,\nb\",web,1700000000", Options{}, web},
		{"spreadsheet", "\ufeffsep=;\r\nCPU by tenant;;\r\n;;\r\nTimestamp;Service;CPU (%);\r\n1700000000; web ;25,0;\r\n;;;\r\n", Options{}, web},
		{"tabs", "\ttime\ttenant\tcpu\n\t1700000000\tweb\t25 %", Options{}, web},
		{"pipes", "time | tenant | cpu_pct\n1700000000 | web | 25", Options{}, web},
		{"spaces", "time  tenant  cpu\n1700000000  web  .25", Options{}, web},
		{"comments", "# cpu,tenant,time\n" + plain + "# it's \"done\n  # really\n", Options{}, web},
		{"commented header", "# " + plain, Options{}, web},
		{"joined files", plain + "\ufeff" + plain, Options{}, web},
		{"date beside time", "date,time,tenant,cpu\n2023-11-14,22:13:20,web,0.25", Options{}, web},
		{"unsorted duplicates", top + "9,b,0.2\n9,a,1\n3,b,0.5\n9,b,0.4", Options{}, "a 9=1; b 3=0.5 9=0.3"},
		{"gaps", top + "1,a,\n2,a,NaN\n3,a,0\n4,b,n/a", Options{}, "a 3=0; b"},
		{"named after the file", "ts,value\n1,0.5", Options{}, "h 1=0.5"},
		{"hosts as tenants", "ts,host,value\n1,a,0.5\n1,b,0.7", Options{}, "a 1=0.5; b 1=0.7"},
		{"hosts of one tenant", "ts,host,value\n1,a,0.5\n1,b,0.7", Options{Tenant: "web"}, "web 1=0.6"},
		{"percent beside MHz", "Timestamp [ms];\tCPU cores;\tCPU usage [MHZ];\tCPU usage [%]\n1700000000;\t2;\t700;\t25", Options{Tenant: "web"}, web},
		{"small percentages", "time,cpu %\n1,0.5", Options{}, "h 1=0.005"},
		{"overshoot", top + "1,a,103\n2,a,-0.1", Options{Unit: "percent"}, "a 1=1 2=0"},
		{"cores", top + "1700000000,web,2", Options{Unit: "8"}, web},
		{"chosen columns", "Bericht\nZeit;Kunde;Last\n1700000000;web;0,25", Options{TimeColumn: "zeit", TenantColumn: "2", CPUColumn: "Last"}, web},
		{"order shown later", top + "01/02/2024,a,0\n13/02/2024,a,1", Options{}, "a 1706745600=0 1707782400=1"},
		{"reimages", "time,tenant,server\n9,a,n2\n3,a,n1\n3,a,n1", Options{}, "3 a/n1; 9 a/n2"},
		{"events", "time,tenant,event\n3,a,Re-imaged\n4,a,reboot", Options{}, "3 a/"},
		{"mixed", "time,tenant,node,cpu,event\n1,a,,0.5,\n2,b,n,,reimage", Options{}, "a 1=0.5; 2 b/n"},
		{"Prometheus", prom(`"service":"web","instance":"a"`, `"service":"web","instance":"b"`), Options{}, web},
		{"Prometheus label", prom(`"job":"node","instance":"web"`), Options{TenantColumn: "instance"}, web},
		{"promtool", `[{"metric":{},` + values + `}]`, Options{Tenant: "web"}, web},
	} {
		t.Run(c.name, func(t *testing.T) {
			f, err := Read(iotest.OneByteReader(strings.NewReader(c.in)), "dir/h.csv.gz", c.opts)
			if err != nil {
				t.Fatal(err)
			}
			if got := summary(f); got != c.want {
				t.Errorf("got %q; want %q", got, c.want)
			}
		})
	}
}

func TestTimes(t *testing.T) {
	for opts, spellings := range map[Options][]string{
		{}: {
			"1700000040", "1700000040.5", "1700000040000", "1700000040000000", "1700000040000000000", "1.70000004e+09", "1,700,000,040",
			"2023-11-14T22:14:00Z", "2023-11-14 22:14", "2023-11-15T03:44:00.123+05:30", "2023-11-14 17:14:00-05",
			"2023-11-14 23:14:00 +0100 CET", "2023/11/14 22:14:00 UTC", "20231114T221400Z", "20231114221400", "202311142214",
			"14.11.2023 22:14", "14/11/2023 22:14", "11/14/2023 10:14:00 PM", "11/15/2023 12:14 a.m. +02:00",
			"Nov 14, 2023, 10:14 PM", "14-Nov-23 22:14", "Tue, 14 Nov 2023 22:14:00 GMT", "Tue Nov 14 22:14:00 UTC 2023",
			"14/Nov/2023:22:14:00 +0000", "Tue Nov 14 2023 23:14:00 GMT+0100 (Central European Standard Time)", "2023年11月14日 22:14",
		},
		{Timezone: "America/Chicago"}: {"2023-11-14 16:14", "2023-11-14 16:14 CST", "2023-11-14 17:14 CDT", "2023-11-14T22:14:00Z", "1700000040"},
		{TimeFormat: "mdy"}:           {"11/14/23 22:14"},
		{TimeFormat: "dmy"}:           {"14/11/23 22:14"},
		{TimeFormat: "ymd"}:           {"23-11-14 22:14"},
		{TimeFormat: "excel"}:         {"45244.926389", "45244,926389"},
		{TimeFormat: "unix-ms"}:       {"1700000040999"},
	} {
		for _, text := range spellings {
			f, err := Read(strings.NewReader("time|cpu\n"+text+"|1"), "h", opts)
			if err != nil {
				t.Errorf("%+v: %v", opts, err)
			} else if got := summary(f); got != "h 1700000040=1" {
				t.Errorf("%q with %+v read as %s", text, opts, got)
			}
		}
	}
}

func TestErrors(t *testing.T) {
	zipped := gzipped(plain)
	for _, c := range []struct {
		in           string
		opts         Options
		where, cause string
	}{
		{"", Options{}, "h:", "empty"},
		{top, Options{}, "h:", "no history"},
		{"PK\x03\x04", Options{}, "h:", "save it as CSV"},
		{zipped[:len(zipped)-6], Options{}, "h:", "cut short"},
		{"1700000000,web,0.25\n", Options{}, "h:1:", "no header"},
		{"1700000000,web,0.25\n" + plain, Options{}, "h:2:", "above the header"},
		{plain + strings.Repeat("x", 2*maxLine), Options{}, "h:3:", "longer than"},
		{"title\r\n\r\n" + plain + "1,\"web,1\n2,web,1\n", Options{}, "h:5:", "quoted"},
		{plain + "1,web,0,5", Options{}, "h:3:", "decimal comma"},
		{plain + "1,web", Options{}, "h:3:", "cut short"},
		{plain + "1,,1", Options{}, "h:3:", "--tenant"},
		{plain + "1,Web,1", Options{}, "h:3:", `nearly the earlier "web"`},
		{plain + "1,caf\xe9,1", Options{}, "h:3:", "--encoding"},
		{plain + "1,web,high", Options{}, "h:3:", "not a number"},
		{plain + "1,web,-1", Options{}, "h:3:", "negative"},
		{plain + "1,web,35", Options{}, "h:3:", "--unit percent"},
		{plain + "1,web,35%", Options{}, "h:3:", "--unit percent"},
		{plain + "1,web,350", Options{Unit: "percent"}, "h:3:", "--unit 800"},
		{top + "01/02/2024,a,1\n01/03/2024,a,1", Options{}, "h:2:", "--time-format dmy"},
		{top + "13/02/2024,a,1\n02/14/2024,a,1", Options{}, "h:3:", "no month 14"},
		{top + "13/02/24,a,1", Options{}, "h:2:", "--time-format"},
		{top + "45244.5,a,1", Options{}, "h:2:", "--time-format excel"},
		{top + "1.70001E+09,a,1", Options{}, "h:2:", "rounded"},
		{top + "2023-02-30,a,1", Options{}, "h:2:", "no such date"},
		{top + "2023-02-03 25:00,a,1", Options{}, "h:2:", "no such time"},
		{top + "2023-02-03 10:00 CST,a,1", Options{}, "h:2:", "--timezone"},
		{top + "Total,a,1", Options{}, "h:2:", "not a time"},
		{"time (CET),cpu\n2023-02-03 10:00,1", Options{}, "h:2:", "--timezone"},
		{"time_ms,cpu\n300000,1", Options{}, "h:2:", "unix-ms"},
		{"start,tenant,cpu\n", Options{}, "h:1:", "--time-column"},
		{"time,cpu_avg,cpu_usage\n", Options{}, "h:1:", "--cpu-column"},
		{"time,tenant,node,cpu idle\n", Options{}, "h:1:", "--cpu-column"},
		{"time,service,app,cpu\n", Options{}, "h:1:", "--tenant-column"},
		{"time,kunde,cpu\n1,a,1\n2,b,1", Options{}, "h:3:", "--tenant-column"},
		{"time,tenant,server,last\n1,a,n,0.5", Options{}, "h:2:", "--cpu-column"},
		{"time,tenant,metric,value\n1,a,cpu,1\n1,a,memory,1", Options{}, "h:3:", "mixes the metrics"},
		{"time,tenant,event\n1,a,reimage failed", Options{}, "h:2:", "cannot tell"},
		{"time,server\n1,n", Options{}, "h:1:", "--tenant"},
		{plain, Options{CPUColumn: "load"}, "h:1:", `"load" is not among`},
		{plain, Options{Unit: "cores"}, "--unit", "fraction"},
		{plain, Options{TimeFormat: "iso"}, "--time-format", "dmy"},
		{plain, Options{Timezone: "Mars"}, "--timezone", "Europe/Berlin"},
		{plain, Options{Encoding: "ansi"}, "h: --encoding", "windows-1252"},
		{"{\n\"data\": nope}", Options{}, "h:2:", "not valid JSON"},
		{`{"status":"error","error":"bad step"}`, Options{}, "h:1:", "bad step"},
		{fmt.Sprintf(matrix, `{"metric":{},"value":[1,"1"]}`), Options{}, "h:2:", "range query"},
		{prom(`"job":"node","instance":"a"`), Options{}, "h:2:", "--tenant-column"},
		{prom(`"team":"a"`, `"team":"b"`), Options{}, "h:3:", "--tenant-column"},
		{prom(`"mode":"user"`, `"mode":"system"`), Options{}, "h:3:", "one measure"},
		{prom(`"mode":"idle"`), Options{}, "h:2:", "idle time"},
	} {
		_, err := Read(strings.NewReader(c.in), "h", c.opts)
		if err == nil || !strings.HasPrefix(err.Error(), c.where+" ") || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%.80q: got %v; want %s ... %s", c.in, err, c.where, c.cause)
		}
	}
}

// The public samples are kept beside the repository.
func TestRawTraces(t *testing.T) {
	for _, c := range []struct{ name, unit, want string }{
		{"bitbrains-rnd-2013-8-1", "", "576 1375308176 0.1277"},
		{"cloudwatch-ec2_cpu_utilization_825cc2", "percent", "2016 1397088240 0.9196"},
		{"crane-input1", "32", "2880 1633478400 0.03935"},
	} {
		text, err := os.ReadFile("../../../../shared/traces/raw/" + c.name + ".csv")
		if errors.Is(err, fs.ErrNotExist) {
			t.Skip(err)
		}
		f, err := Read(bytes.NewReader(text), c.name+".csv", Options{Unit: c.unit})
		if err != nil {
			t.Fatal(err)
		}
		s := f.Series[0]
		if got := fmt.Sprintf("%d %d %.4g", len(s.Samples), s.Samples[0].Time, s.Samples[0].CPU); got != c.want || s.Tenant != c.name {
			t.Errorf("%s: got %s; want %s", s.Tenant, got, c.want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{plain, prom(`"app":"a"`), "date;time;cpu %\n13/01/2024;1:05 PM;3,5", "time,tenant,node,cpu,event\n1,a,n,,wipe"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, in string) {
		file, err := Read(strings.NewReader(in), "h", Options{})
		if err != nil {
			return
		}
		for _, s := range file.Series {
			for i, x := range s.Samples {
				if inRange := x.CPU >= 0 && x.CPU <= 1; !inRange || s.Tenant == "" || i > 0 && x.Time <= s.Samples[i-1].Time {
					t.Fatalf("read as %s", summary(file))
				}
			}
		}
	})
}

func BenchmarkReadMillionRows(b *testing.B) {
	for name, format := range map[string]func(int64) any{
		"unix":    func(t int64) any { return t },
		"rfc3339": func(t int64) any { return time.Unix(t, 0).UTC().Format(time.RFC3339) },
	} {
		text := []byte(top)
		for i := range int64(1_000_000) {
			text = fmt.Appendf(text, "%v,tenant%d,0.%03d\n", format(1700000000+i/100*300), i%100, i%997)
		}
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := Read(bytes.NewReader(text), "h", Options{}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
