package daemon

import (
	"context"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// callers is a set of kinds of caller.
type callers uint

const (
	admins callers = 1 << iota
	otherUsers
	tasks   // and planners: whatever has a job's credential
	claimed // by a gateway that trusts names
	agents
	agentJoiners
	peers // the other servers, and routers
	serverJoiners
	relayed // limits the others to calls that a peer makes for them

	users  = admins | otherUsers
	filers = users | tasks | claimed
)

var kinds = map[auth.Role]callers{
	auth.User: otherUsers, auth.Job: tasks, auth.Claimed: claimed,
	auth.Agent: agents, auth.AgentJoin: agentJoiners, auth.Server: peers, auth.ServerJoin: serverJoiners,
}

func (c callers) include(id auth.Identity) bool {
	if id.Role == auth.User && id.Admin {
		return c&admins != 0
	}
	return c&kinds[id.Role] != 0
}

// A trace is what the audit log keeps of a method's calls. It has all that are refused.
type trace int

const (
	quiet   trace = iota // nothing more
	logged               // each, in the leader's files
	durable              // and each that succeeds in the journal
)

type rule struct {
	callers callers
	trace   trace
}

func (r rule) admits(ctx context.Context, caller auth.Identity) bool {
	return r.callers.include(caller) && (r.callers&relayed == 0 || rpc.Relayed(ctx) != nil)
}

// rules say who may call what. Nobody may call a method that is not here, but for the
// signpost's, which every certificate may. Files and jobs then check their own permissions.
var rules = map[string]rule{
	wire.Files_Stat_FullMethodName:          {filers, quiet},
	wire.Files_List_FullMethodName:          {filers, logged},
	wire.Files_Summarize_FullMethodName:     {filers, quiet},
	wire.Files_Locate_FullMethodName:        {filers, logged},
	wire.Files_Check_FullMethodName:         {filers, logged},
	wire.Files_Mkdir_FullMethodName:         {filers, logged},
	wire.Files_Rename_FullMethodName:        {filers, logged},
	wire.Files_Remove_FullMethodName:        {filers, logged},
	wire.Files_SetAttributes_FullMethodName: {filers, logged},
	wire.Files_GetQuota_FullMethodName:      {filers, quiet},
	wire.Files_SetQuota_FullMethodName:      {users | claimed, durable}, // it tells all but admins why not
	wire.Files_ListTrash_FullMethodName:     {filers, quiet},
	wire.Files_Restore_FullMethodName:       {filers, logged},
	wire.Files_EmptyTrash_FullMethodName:    {filers, logged},
	wire.Files_SetTrash_FullMethodName:      {users, durable}, // likewise
	wire.Files_Create_FullMethodName:        {filers, logged},
	wire.Files_Append_FullMethodName:        {filers, logged},
	wire.Files_Allocate_FullMethodName:      {filers, quiet},
	wire.Files_Reclaim_FullMethodName:       {filers, quiet},
	wire.Files_Commit_FullMethodName:        {filers, quiet},
	wire.Files_Abort_FullMethodName:         {filers, quiet},
	wire.Files_Renew_FullMethodName:         {filers, quiet},
	wire.Files_Handover_FullMethodName:      {filers, quiet},
	wire.Files_Entrances_FullMethodName:     {filers, quiet},
	wire.Files_Recover_FullMethodName:       {filers, logged},

	wire.Files_Truncate_FullMethodName:    {filers, logged},
	wire.Files_Concat_FullMethodName:      {filers, logged},
	wire.Files_GetXattrs_FullMethodName:   {filers, quiet},
	wire.Files_SetXattr_FullMethodName:    {filers, logged},
	wire.Files_CheckAccess_FullMethodName: {filers, quiet},

	wire.Jobs_Submit_FullMethodName:         {users, logged},
	wire.Jobs_Query_FullMethodName:          {users, logged},
	wire.Jobs_Get_FullMethodName:            {users, quiet},
	wire.Jobs_List_FullMethodName:           {users, quiet},
	wire.Jobs_Attempts_FullMethodName:       {users, quiet},
	wire.Jobs_Why_FullMethodName:            {users, quiet},
	wire.Jobs_Log_FullMethodName:            {users, logged},
	wire.Jobs_Cancel_FullMethodName:         {users, logged},
	wire.Jobs_Answers_FullMethodName:        {users, logged},
	wire.Jobs_DiscardAnswers_FullMethodName: {users, logged},
	wire.Jobs_ListSchedules_FullMethodName:  {users, quiet},
	wire.Jobs_GetSchedule_FullMethodName:    {users, quiet},
	wire.Jobs_PauseSchedule_FullMethodName:  {users, logged},
	wire.Jobs_ResumeSchedule_FullMethodName: {users, logged},
	wire.Jobs_RemoveSchedule_FullMethodName: {users, logged},

	wire.Cluster_Status_FullMethodName:      {users | claimed, quiet},
	wire.Cluster_Nodes_FullMethodName:       {users | claimed, quiet},
	wire.Cluster_Tenants_FullMethodName:     {users, quiet},
	wire.Cluster_History_FullMethodName:     {users, quiet},
	wire.Cluster_Queues_FullMethodName:      {users, quiet},
	wire.Cluster_Import_FullMethodName:      {admins, logged},
	wire.Cluster_Order_FullMethodName:       {admins, durable},
	wire.Cluster_AddUser_FullMethodName:     {admins, durable},
	wire.Cluster_SetQueue_FullMethodName:    {admins, durable},
	wire.Cluster_RemoveQueue_FullMethodName: {admins, durable},

	wire.Access_Renew_FullMethodName:         {users | agents, logged},
	wire.Access_GetUser_FullMethodName:       {users, quiet},  // only admins see others
	wire.Access_OwnToken_FullMethodName:      {users, logged}, // or any user could push the durable events out
	wire.Access_GrantToken_FullMethodName:    {admins, durable},
	wire.Access_ListUsers_FullMethodName:     {admins, quiet},
	wire.Access_SetUser_FullMethodName:       {admins, durable},
	wire.Access_RemoveUser_FullMethodName:    {admins, durable},
	wire.Access_RevokeUser_FullMethodName:    {admins, durable},
	wire.Access_RevokeNode_FullMethodName:    {admins, durable},
	wire.Access_ReadmitNode_FullMethodName:   {admins, durable},
	wire.Access_Rotate_FullMethodName:        {admins, durable},
	wire.Access_AwaitEditions_FullMethodName: {peers, quiet},
	wire.Access_Follow_FullMethodName:        {peers, quiet},
	wire.Access_MakeHome_FullMethodName:      {peers, logged},
	wire.Access_Audit_FullMethodName:         {admins, logged},

	wire.Servers_List_FullMethodName:     {users | peers, quiet},
	wire.Servers_Join_FullMethodName:     {serverJoiners, durable},
	wire.Servers_Remove_FullMethodName:   {admins, durable},
	wire.Servers_Snapshot_FullMethodName: {admins | peers, durable},

	wire.Mounts_List_FullMethodName:             {users, quiet},
	wire.Mounts_Migrations_FullMethodName:       {users, quiet},
	wire.Mounts_Subclusters_FullMethodName:      {users, quiet},
	wire.Mounts_Balancing_FullMethodName:        {users, quiet},
	wire.Mounts_SetBalancing_FullMethodName:     {admins, durable},
	wire.Mounts_Rebalance_FullMethodName:        {admins, durable},
	wire.Mounts_Add_FullMethodName:              {admins, durable},
	wire.Mounts_Remove_FullMethodName:           {admins, durable},
	wire.Mounts_Move_FullMethodName:             {admins, durable},
	wire.Mounts_Cancel_FullMethodName:           {admins, durable},
	wire.Mounts_RemoveSubcluster_FullMethodName: {admins, durable},

	wire.Store_Read_FullMethodName: {peers, quiet},
	wire.Store_Beat_FullMethodName: {peers, quiet},
	wire.Store_Swap_FullMethodName: {peers, quiet},

	wire.Subcluster_Await_FullMethodName:    {peers, quiet},
	wire.Subcluster_Table_FullMethodName:    {peers, quiet},
	wire.Subcluster_Rehearse_FullMethodName: {filers | relayed, logged},
	wire.Subcluster_Recall_FullMethodName:   {filers | relayed, quiet},
	wire.Subcluster_Survey_FullMethodName:   {peers, quiet},
	wire.Subcluster_Export_FullMethodName:   {peers, quiet},
	wire.Subcluster_Copy_FullMethodName:     {peers, quiet},
	wire.Subcluster_Staged_FullMethodName:   {peers, quiet},
	wire.Subcluster_Assemble_FullMethodName: {peers, quiet},
	wire.Subcluster_Deliver_FullMethodName:  {peers, quiet},

	wire.Workspace_Inspect_FullMethodName: {tasks | relayed, quiet},
	wire.Workspace_Prepare_FullMethodName: {tasks | relayed, logged},

	wire.Fleet_Assign_FullMethodName: {agentJoiners | agents, quiet},
	wire.Fleet_Seek_FullMethodName:   {peers, quiet},
	wire.Fleet_Enroll_FullMethodName: {agentJoiners, durable},
	wire.Fleet_Attend_FullMethodName: {agents, logged},
}
